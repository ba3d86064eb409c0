# A free ring. Its first mode after the rigid ones has 2.555042 rad/s (solids4foam's ringAddedMass).
mesh: {file: rings.geo, options: {r0: 0.95, r1: 1.05, around: 16, n0: 2}}
solid: {region: inner, density: 1000, young_modulus: 1e6, poisson_ratio: 0.3}
time: {step: 0.1, end: 1}
