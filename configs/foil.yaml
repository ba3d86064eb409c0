# A rigid foil heaves and pitches in a stream, at Re 200, and drives itself against it.
parameters:
  h: 0.5        # the heave's amplitude, in chords
  a: 25*pi/180  # the pitch's, in radians
  f: 0.35       # the frequency

mesh:
  geometry: foil
  options: {resolution: coarse}

fluid:
  density: 1
  viscosity: 0.005
  backflow: 1
  boundaries:
    inlet: {velocity: ["ramp(t, 0.5)", 0]}
    sides: slip
    outlet: do_nothing

bodies:
  foil:
    boundary: skin
    centre: [0, 0]
    motion:
      y: h * sin(2*pi*f*t) * ramp(t, 1)
      angle: -a * cos(2*pi*f*t) * ramp(t, 1)  # the nose leads the heave

# The thrust is -foil_fx, and the power that the motion takes is -foil_power.
time: {step: 1/f/80, end: 3/f, period: 1/f}
