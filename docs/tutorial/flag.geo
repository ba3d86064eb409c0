// A flag behind a block with a pointed nose, in cm.
DefineConstant[ L = 4, H = 0.06, nose = 0.1, size = 1 ];

// The channel
Point(1) = {-6, -5, 0}; Point(2) = {11, -5, 0}; Point(3) = {11, 5, 0}; Point(4) = {-6, 5, 0};
// The block is a unit square and a nose. Its back is at x = 0.
Point(5) = {0, H/2, 0}; Point(6) = {0, 0.5, 0}; Point(7) = {-1, 0.5, 0}; Point(8) = {-1 - nose, 0, 0};
Point(9) = {-1, -0.5, 0}; Point(10) = {0, -0.5, 0}; Point(11) = {0, -H/2, 0};
// The flag's tip
Point(12) = {L, -H/2, 0}; Point(13) = {L, H/2, 0};

Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4};
For i In {5:12}
  Line(i) = {i, i + 1};
EndFor
Line(4) = {4, 1}; Line(13) = {13, 5}; Line(14) = {5, 11};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5:13}; Plane Surface(1) = {1, 2};
Curve Loop(3) = {11:14}; Plane Surface(2) = {3};

Transfinite Curve{11, 13} = Round(L/0.2/size) + 1; Transfinite Curve{12, 14} = 2;
Transfinite Surface{2} Alternate;
Field[1] = Distance; Field[1].CurvesList = {5:13};
Field[2] = MathEval; Field[2].F = Sprintf("%g*min(0.2 + 0.3*F1, 2)", size);
Background Field = 2; Mesh.MeshSizeExtendFromBoundary = 0;

Physical Surface("fluid") = {1}; Physical Surface("solid") = {2};
Physical Curve("inlet") = {4}; Physical Curve("outlet") = {2}; Physical Curve("sides") = {1, 3};
Physical Curve("block") = {5:10}; Physical Curve("clamp") = {14};
