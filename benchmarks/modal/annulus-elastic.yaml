# A stiff tube of radius 1 on springs in its bore, in a fixed cylinder of radius 2.
# Its mass is 1.5 pi, and its springs' stiffness 4 pi.
parameters: {nu: 0.01}
mesh: {file: rings.geo, options: {n1: 8, bump: 0.3}}
fluid: {region: outer, density: 1, viscosity: nu, boundaries: {rim: no_slip}}
solid:
  region: inner
  density: 2
  young_modulus: 1e6
  poisson_ratio: 0.3
  boundaries: {bore: {robin: {stiffness: 4}}}
time: {step: 0.1, end: 1}
