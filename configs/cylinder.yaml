# A rigid cylinder on a spring swings across a stream as it sheds vortices (Ahn and Kallinderis).
parameters:
  Ur: 5    # the reduced speed: the spring's period, as the diameter and the speed are 1
  m: 2     # the mass, per unit depth
  Re: 150

mesh:
  geometry: cylinder
  options: {resolution: medium}

fluid:
  density: 1
  viscosity: 1/Re
  backflow: 1
  boundaries:
    inlet: {velocity: ["ramp(t, 1)", 0]}
    sides: slip
    outlet: do_nothing

bodies:
  cylinder:
    boundary: wall
    mass: m
    free: [y]
    stiffness: {y: m * (2*pi/Ur)**2}
    initial_velocity: {y: 0.6}  # a push, so that the cycle comes soon

time: {step: 0.0625, end: 40}
