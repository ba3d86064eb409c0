# A leaflet bends to and fro in a pulsing channel flow, at Re 200 (after oomph-lib).
parameters:
  E: 4550  # the leaflet's Young's modulus

mesh:
  geometry: leaflet
  options: {resolution: coarse}

fluid:
  density: 1
  viscosity: 0.005
  boundaries:
    inlet: {velocity: ["6*y*(1-y) * (1.5 - 0.5*cos(pi*t)) * ramp(t, 1)", 0]}
    walls: no_slip
    outlet: {velocity: [null, 0]}  # parallel outflow

solid:
  material: saint_venant_kirchhoff
  density: 1
  young_modulus: E
  poisson_ratio: 0.3
  boundaries:
    clamp: fixed

time: {step: 0.025, end: 8.5}

output:
  probes: {tip: [1, 0.5]}
  forces: {leaflet: interface}
