# Vortices from a square make a thin flag flap (Wall and Ramm). In cm, g and s.
parameters:
  U: 51.3   # the stream's speed
  E: 2.5e6  # the flag's Young's modulus

mesh:
  geometry: flag
  options: {resolution: medium}

fluid:
  density: 1.18e-3
  viscosity: 1.82e-4
  boundaries:
    inlet: {velocity: ["U * ramp(t, 0.1)", 0]}
    sides: slip
    square: no_slip
    outlet: do_nothing

solid:
  material: saint_venant_kirchhoff
  density: 0.1
  young_modulus: E
  poisson_ratio: 0.35
  # One push, which saves the seconds that the flapping takes to grow by itself.
  body_force: [0, "150 * sin(pi*t/0.16) * (t < 0.16)"]
  boundaries:
    clamp: fixed

time: {step: 0.004, end: 3}

output:
  probes: {tip: [4, 0]}
  forces: {body: [square, interface]}
