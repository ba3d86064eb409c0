# The same as annulus-elastic.yaml, with a rigid body.
parameters: {nu: 0.01}
mesh: {file: rings.geo, options: {n1: 8, bump: 0.3}}
fluid: {region: outer, density: 1, viscosity: nu, boundaries: {rim: no_slip}}
bodies:
  cylinder: {boundary: middle, mass: 1.5*pi, free: [y], stiffness: {y: 4*pi}}
time: {step: 0.1, end: 1}
