# Flow bends a beam that stands on the floor of a channel (Taddei, Xu and Zhang, section 5.2).
parameters:
  E: 1000     # the beam's Young's modulus
  mu: 0.035   # the fluid's viscosity
  U: 1.0      # peak inflow speed

mesh:
  geometry: beam
  options: {resolution: coarse}

fluid:
  region: fluid
  density: 1
  viscosity: mu
  boundaries:
    inlet: {velocity: ["4*U*y*(2.5-y)/2.5**2 * ramp(t, 2)", 0]}
    walls: no_slip
    outlet: {traction: [0, 0]}

solid:
  region: solid
  material: linear
  density: 1.1
  young_modulus: E
  poisson_ratio: 0.3
  boundaries:
    clamp: fixed

time: {step: 0.05, end: 6}

output:
  probes: {tip: [2.2, 1]}
  forces: {body: [interface]}
