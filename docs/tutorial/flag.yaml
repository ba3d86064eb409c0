# A light flag flaps in the wake of a block, in air. Units: cm, g, s.
parameters:
  L: 4       # the flag's length
  H: 0.06    # its thickness
  nose: 0.1  # how far the block's nose stands out

mesh:
  file: flag.geo
  options: {L: L, H: H, nose: nose}

fluid:
  density: 1.18e-3
  viscosity: 2e-4
  backflow: 1
  boundaries:
    # A gust from the side sets the flag going.
    inlet: {velocity: ["30 * ramp(t, 0.1)", "20 * exp(-((t - 0.2)/0.07)**2)"]}
    sides: slip
    block: no_slip
    outlet: do_nothing

solid:
  density: 0.02
  young_modulus: 1e6
  poisson_ratio: 0.35
  boundaries: {clamp: fixed}

time: {step: 0.0125, end: 3}
coupling: {tolerance: 1e-4}

output:
  probes: {tip: [L, 0]}
  forces: {body: [block, interface]}
