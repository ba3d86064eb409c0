"""Calling a function in a process of its own, for libraries that keep global state, exit or crash."""

import logging
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Mapping
from logging.handlers import BufferingHandler
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fsi_opt.errors import FsiError

#: With these, the child would take itself for a rank of its parent's job.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "MPI_LOCAL")


class NoAnswer(Exception):
    """The process ended before the function had returned."""

    def __init__(self, status: int, errors: str) -> None:
        self.status = status
        self.last_words = "\n".join(errors.strip().splitlines()[-4:])
        super().__init__(f"A child process ended with status {status}.\n{errors}")


def child_environment() -> dict[str, str]:
    """The variables of a process that imports what this one does, and is no part of its MPI job."""
    variables = {key: value for key, value in os.environ.items() if not key.startswith(_LAUNCHER_VARIABLES)}
    return variables | {"PYTHONPATH": os.pathsep.join(str(folder) for folder in sys.path if folder)}


def call_apart[T](
    function: Callable[..., T],
    *arguments: Any,
    environment: Mapping[str, str] | None = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> T:
    """The function's result or its FsiError, after the warnings that it logged. All must pickle.

    `meanwhile` is called every second, and ends the process if it raises. Unlike multiprocessing, this
    does not run the caller's script again.
    """
    with TemporaryDirectory() as folder:
        call, answer, errors = (Path(folder, name) for name in ("call", "answer", "errors"))
        call.write_bytes(pickle.dumps((function, arguments)))
        with errors.open("wb") as stream:
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, call, answer, str(os.getpid())],
                env=environment or child_environment(),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=stream,
            )
        try:
            while child.returncode is None:
                try:
                    child.wait(timeout=1)
                except subprocess.TimeoutExpired:
                    meanwhile()
        finally:
            child.kill()
            child.wait()
        if child.returncode or not answer.exists():
            raise NoAnswer(child.returncode, errors.read_text(errors="replace"))
        outcome: T = _unpacked(answer.read_bytes())
    return outcome


class Worker:
    """For many short calls. One process does the imports, and each call runs in a fork of that."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def call[T](self, function: Callable[..., T], *arguments: Any, meanwhile: Callable[[], object]) -> T:
        """As `call_apart`."""
        process = self._process if self._process and self._process.poll() is None else self._start()
        assert process.stdin is not None
        assert process.stdout is not None
        with TemporaryDirectory() as folder:
            call, answer, errors = (Path(folder, name) for name in ("call", "answer", "errors"))
            call.write_bytes(pickle.dumps((function, arguments)))
            errors.touch()
            try:
                process.stdin.write(os.fsencode(folder) + b"\n")
                while not select.select([process.stdout], [], [], 1)[0]:
                    meanwhile()
                status = int(process.stdout.readline() or process.wait())
            except BaseException:
                _end(process)
                raise
            if status or not answer.exists():
                raise NoAnswer(status, errors.read_text(errors="replace"))
            outcome: T = _unpacked(answer.read_bytes())
        return outcome

    def _start(self) -> "subprocess.Popen[bytes]":
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=child_environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        weakref.finalize(self, _end, self._process)
        return self._process


def _end(process: "subprocess.Popen[bytes]") -> None:
    with process:  # which closes its pipes, and waits
        process.kill()


def _unpacked(answer: bytes) -> Any:
    outcome, messages = pickle.loads(answer)
    for name, level, message in messages:
        logging.getLogger(name).log(level, "%s", message)
    if isinstance(outcome, FsiError):
        raise outcome
    return outcome


def _answer(call: Path, answer: Path) -> None:
    function, arguments = pickle.loads(call.read_bytes())
    logged = BufferingHandler(sys.maxsize)
    logging.getLogger("fsi_opt").addHandler(logged)
    try:
        outcome = function(*arguments)
    except FsiError as error:
        outcome = error
    messages = [(record.name, record.levelno, record.getMessage()) for record in logged.buffer]
    answer.write_bytes(pickle.dumps((outcome, messages)))


def _end_with(parent: int) -> None:
    """A parent that is killed must not leave hours of meshing behind."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _serve() -> None:
    """A Worker's process: for each line, which names a folder, answer the call in it and print a status."""
    server = os.getpid()
    for line in sys.stdin.buffer:
        folder = Path(os.fsdecode(line[:-1]))
        pickle.loads((folder / "call").read_bytes())  # for its imports, which later calls inherit
        if not (child := os.fork()):
            try:
                os.dup2(os.open(os.devnull, os.O_RDWR), 0)
                os.dup2(0, 1)
                os.dup2(os.open(folder / "errors", os.O_WRONLY), 2)
                threading.Thread(target=_end_with, args=[server], daemon=True).start()
                _answer(folder / "call", folder / "answer")
                os._exit(0)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(1)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python would wait for a long library call to return
    if len(sys.argv) == 1:
        _serve()
        sys.exit()
    threading.Thread(target=_end_with, args=[int(sys.argv[3])], daemon=True).start()
    _answer(Path(sys.argv[1]), Path(sys.argv[2]))
