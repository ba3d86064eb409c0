# A check valve opens and closes under a pressure that changes its sign twice in each beat. SI units.
parameters:
  E: 1.4e7   # the leaflets' Young's modulus
  P: 150     # the peak pressure, forwards and backwards
  T: 0.8     # the length of a beat

mesh:
  geometry: valve
  options: {resolution: coarse}

fluid:
  density: 1060
  viscosity: 0.02
  backflow: 1
  boundaries:
    inlet: {pressure: "P * sin(2*pi*t/T)"}
    outlet: do_nothing
    walls: no_slip

solid:
  material: neo_hookean
  density: 1100
  young_modulus: E
  poisson_ratio: 0.4
  damping: {stiffness: 0.005}
  boundaries:
    roots: fixed

contact: {gap: 5e-5}

time: {step: T/200, end: 3*T, period: T}

output:
  probes: {lower: [0.029, 0.0096], upper: [0.029, 0.0104]}
  flows: [inlet, outlet]
  fields_every: 4
