# A pressure pulse travels along an elastic tube, of which a quarter is modelled. SI units.
parameters:
  E: 3e5       # the wall's Young's modulus
  P: 1333.2    # the pulse's pressure

mesh:
  geometry: tube
  options: {resolution: coarse}

fluid:
  region: fluid
  density: 1000
  viscosity: 0.003
  boundaries:
    inlet: {pressure: "P * (t <= 0.003)"}
    outlet: {pressure: 0}
    symmetry: slip

solid:
  region: solid
  material: saint_venant_kirchhoff
  density: 1200
  young_modulus: E
  poisson_ratio: 0.3
  boundaries:
    ends: fixed
    symmetry: slip

time: {step: 5e-5, end: 0.01}

output:
  probes: {wall: [0.005, 0, 0.025]}  # the inner wall, half way along
  flows: [inlet, outlet]
