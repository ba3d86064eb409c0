"""Case files as people save them, and as they get them wrong."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fsi_opt.case import case_from_yaml, limits, load_case
from fsi_opt.case.document import dotted
from fsi_opt.case.export import as_tree, leaves
from fsi_opt.errors import InputError

CLEAN = """\
parameters:
  U: 2
mesh:
  geometry: turek
fluid:
  density: 1000
  viscosity: 1e-3
  boundaries:
    entrée 1: {velocity: ["U*ramp(t, 2)", 0]}
    walls: no_slip
solid:
  density: 1200
  young_modulus: 5.6e6
  poisson_ratio: 0.4
time: {step: 0.01, end: 1}
"""
quick = settings(derandomize=True, deadline=None, max_examples=200, database=None)


def load(tmp_path, content, overrides=()):
    path = tmp_path / "case.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_case(path, overrides)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \t\n", " # note\n\n")),
        CLEAN.replace("  ", "\t"),
        CLEAN.replace("  viscosity", "\tviscosity"),
        CLEAN.replace(": ", ":\t"),
        CLEAN.replace(" ", "\xa0"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace("fluid", "FLUID").replace("no_slip", "No-Slip").replace("young_m", "Young M"),
        CLEAN.replace("velocity", "Velocity").replace("turek", "Turek"),
        CLEAN.replace("1000", "'1000'").replace("0.4", '" 0.4"').replace("1200", "“1200”"),
        CLEAN.replace("1e-3", "1.0E−03"),
        CLEAN.replace("  density: 1200", "  <<: {density: 1200, poisson_ratio: 0}"),
        CLEAN.replace("U: 2", "U: &two 2").replace("0.4", "0.4\n  release_time: ~\ncoupling:"),
        f"# 2024-05-01, très lent\n{CLEAN}".replace("entrée 1", '"entr\\xe9e 1"').encode("mac-roman"),
        f"%YAML 1.1\n---\n{CLEAN}...\n",
        f"---\n{CLEAN}---\n",
        f"```yaml\n{CLEAN}```\n",
    ],
    ids=lambda content: "",
)
def test_spellings_of_one_case(tmp_path, content):
    assert load(tmp_path, content) == case_from_yaml(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("viscosity", "viscocity", "line 7: fluid.viscocity: unknown key .* Did you mean 'viscosity'"),
        ("  viscosity: 1e-3\n", "", "line 5: fluid.viscosity: this key is required"),
        ("1000", "-U", "line 6: fluid.density: must be greater than 0, got -U = -2"),
        ("1000", "[1, 2]", "line 6: fluid.density: expected a number"),
        ("1000", "true", "line 6: fluid.density: .*'true'"),
        ("1000", ".nan", "line 6: fluid.density: .*'.nan'"),
        ("1000", "1000*t", "line 6: .*must be constant"),
        ("1000", "1000 kg", "line 6: .*without units"),
        ("0.4", "0,4", "line 14: .*decimal point"),
        ("0.01", "0,01", "line 15: .*decimal point"),
        ("0.4", "0.6", "line 14: solid.poisson_ratio: must be at most 0.5"),
        ("0.4", "0.4\n  shear_modulus: 1", "line 11: solid: the moduli given are"),
        ("no_slip", "noslp", "line 10: .*Did you mean 'no_slip'"),
        ("no_slip", "fixed", "line 10: .*unknown condition 'fixed'"),
        ("no_slip", "", "line 10: .*unknown condition nothing"),
        ("no_slip", "{flow_rate: y}", "line 10: .*depend on t only"),
        ("no_slip", "{pressure: 1, traction: [0, 0]}", "line 10: .*one condition"),
        ("no_slip", "{traction: [0, null]}", r"line 10: .*traction\[1\]: expected a number"),
        ("no_slip", "{pressure: 'table(\"q.csv\", t)'}", "line 10: .*q.csv: no such file"),
        ("U*", "u*", r"line 9: .*velocity\[0\]: .*Did you mean 'U'"),
        ('"', "", "line 9: .*in quotes"),
        ("U: 2", "t: 2", "line 2: .*cannot name a parameter"),
        ("walls", "entrée 1", "line 10: duplicate key 'entrée 1', also on line 9"),
        ("1000", "1000\n  Density: 1", "line 7: .*duplicate key"),
        ("step: 0.01", "step:0.01", "line 15: .*space after the colon"),
        ("step: 0.01", "step: 0", "line 15: time.step: must be greater than 0"),
        ("step: 0.01", "step: 1e-12", "line 15: time: .*limit"),
        ("  viscosity", "   viscosity", "line 7: not valid YAML"),
        ("solid:", "---\nsolid:", "line 12: a second document"),
        ("turek", "!!python/name:os.getcwd", "line 4: YAML tags"),
        ("turek", "&a [*a]", "line 4: the alias"),
        ("turek", "*b", r"line 4: the alias \*b names no"),
        ("turek", "[" * 100, "line 4: nested deeper"),
        ("  density: 1000\n", "  newmark:\n    a:\n\tb: 1\n", "line 8: .*width of a tab"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_named_with_their_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"case.yaml, {message}"):
        load(tmp_path, CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("time.end", "expected KEY=VALUE"),
        ("time..end=1", "not a key"),
        ("time.end=[1", "not valid YAML"),
        ("time.ned=1", "Did you mean 'end'"),
        ("couplng.method=sqp", "Did you mean 'coupling'"),
        ("coupling.jacobian=exakt", "Did you mean 'exact'"),
        ("output.fields_every=1.5", "whole number"),
        ("parameters.u=3", "Did you mean 'U'"),
        ("mesh.file=a.msh", "not both"),
        ("rom.ranges.V=[1, 2]", "not a parameter"),
        ("coupling.max_halvings=2000", "must be at most 1000, got 2000"),
        ("rom.samples=1e9", "must be at most 10000"),
        ("rom.validation_samples=0", "must be at least 1"),
        ('name="a\\uFFFF"', r"holds U\+FFFF"),
        ("output.probes.A\ufffe=[0, 0]", r"holds U\+FFFE"),
        ("rom.window=[2, 1]", "below the second"),
        ("solid.materials.a.lame_lambda=1", "the moduli given are"),
    ],
)
def test_faults_are_named_with_their_override(tmp_path, override, message):
    with pytest.raises(InputError, match=f"--set {re.escape(override)}.*{message}"):
        load(tmp_path, CLEAN, [override])


def test_files_that_are_no_case(tmp_path):
    aliases = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))
    for content, message in [
        ("", "expected a case"),
        (b"\x89HDF\r\n\x1a\n\0\0\1", "not a text file"),
        ("#" * (limits.CASE_BYTES + 1), "limit"),
        (aliases, "limit .* aliases expanded"),
    ]:
        with pytest.raises(InputError, match=message):
            load(tmp_path, content)
    with pytest.raises(InputError, match=r"no such file. Did you mean 'case.yaml'"):
        load_case(tmp_path / "case.yml")
    with pytest.raises(InputError, match="cannot be read"):
        load_case(tmp_path)


CASE = case_from_yaml(CLEAN)
keys = sorted({dotted(key[:n]) for key, _ in leaves(as_tree(CASE)) for n in range(1, len(key) + 1)})
words = st.sampled_from(
    ["U", "t", "a", "1", "-1", "0", "", "none", "true", "slip", "pressure", "<<", "1e308"]
)
values = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=5) | words,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=2),
    max_leaves=4,
)


@quick
@given(st.sampled_from(keys), values)
def test_any_value_gives_a_case_that_round_trips_or_is_refused(key, value):
    try:
        case = CASE.with_overrides({key: value})
    except InputError as error:
        assert "case" in str(error) or key in str(error)
    else:
        assert case_from_yaml(case.to_yaml()) == case


@quick
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 6),
    st.text("[]{}:,-?&*!|>'\"%@#\\ \t\n\x85\x1b0ax", max_size=4),
)
def test_any_damage_gives_a_case_or_is_refused(start, length, insertion):
    try:
        case = case_from_yaml(CLEAN[:start] + insertion + CLEAN[start + length :], name="damaged")
    except InputError as error:
        assert str(error).startswith("damaged")
    else:
        assert case_from_yaml(case.to_yaml()) == case
