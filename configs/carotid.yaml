# A prestressed carotid bifurcation with fibres and shear-thinning blood, run until periodic. SI units.
# Half of it is modelled. That takes half the flow, so its outlets have twice the resistance and half the compliance.
parameters:
  T: 1.0        # the period of a beat
  Q: 3e-6       # mean inflow. The peak is 2.2 times as much
  R: 4.08e9     # resistance of both outlets together
  C: 1.3e-10    # their compliance
  share: 0.65   # of the flow, which the internal branch takes
  P0: 10200     # the outlets' stored pressure at the end of diastole, when the vessel has the mesh's shape
  G: 1e5        # the shear modulus of the wall between its fibres
  k1: 1e5       # the fibres' stiffness

mesh:
  geometry: bifurcation
  options: {resolution: coarse}

fluid:
  density: 1060
  viscosity:
    carreau_yasuda: {zero_shear: 0.022, infinite_shear: 0.0022, relaxation_time: 0.11, transition: 0.644, power: 0.392}
  stabilization: vms
  backflow: 1
  boundaries:
    inlet:
      # A steady flow, a systolic pulse at 0.2 T, and a smaller one at 0.5 T.
      flow_rate: Q * (0.75 + 1.45*exp(12*(cos(2*pi*(t/T - 0.2)) - 1)) + 0.5*exp(6*(cos(2*pi*(t/T - 0.5)) - 1)))
      profile: womersley
    internal:
      windkessel:
        proximal_resistance: 0.07*R/share
        distal_resistance: 0.93*R/share
        compliance: C*share
        initial_pressure: P0
    external:
      windkessel:
        proximal_resistance: 0.07*R/(1 - share)
        distal_resistance: 0.93*R/(1 - share)
        compliance: C*(1 - share)
        initial_pressure: P0
    symmetry: slip

solid:
  material: holzapfel
  density: 1100
  shear_modulus: G
  poisson_ratio: 0.49
  k1: k1
  k2: 5
  fibre_angle: 40
  dispersion: 0.1
  fibres: {axis: [inlet, internal, external]}
  prestress: true
  boundaries:
    inlet: fixed
    internal: fixed
    external: fixed
    symmetry: slip
    outer: {robin: {stiffness: 1e6, damping: 1e4}}  # the tissue around the vessel

time: {step: T/100, end: 8*T, period: T, until_periodic: 0.01}

output:
  probes:
    wall: [-0.01, 0.003, 0]  # the common vessel's inner wall
    axis: [-0.01, 0, 0]
  flows: [inlet, internal, external]
