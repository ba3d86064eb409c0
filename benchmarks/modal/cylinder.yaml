# A fixed cylinder, which sheds vortices from Re 46.5 to 46.7, at 0.744 rad/s (Sipp and Lebedev's domain).
parameters: {Re: 50}
mesh: {file: cylinder.geo}
fluid:
  density: 1
  viscosity: 1/Re
  boundaries: {inlet: {velocity: [1, 0]}, outlet: do_nothing, sides: slip, wall: no_slip}
time: {steady: true}
