// A cylinder of diameter 1 in Sipp and Lebedev's domain.
DefineConstant[size = 1];
SetFactory("OpenCASCADE");
Rectangle(1) = {-60, -30, 0, 260, 60}; Disk(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-3;
Physical Surface("fluid") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-60 - e, -31, -1, -60 + e, 31, 1};
Physical Curve("outlet") = Curve In BoundingBox{200 - e, -31, -1, 200 + e, 31, 1};
Physical Curve("sides") = {Curve In BoundingBox{-61, 29, -1, 201, 31, 1}, Curve In BoundingBox{-61, -31, -1, 201, -29, 1}};
Physical Curve("wall") = Curve In BoundingBox{-1, -1, -1, 1, 1, 1};
Field[1] = MathEval;
Field[1].F = Sprintf("%g*Min(0.12 + 0.3*(Sqrt(x^2 + y^2) - 0.5), 0.25 + 0.035*Abs(x) + 0.4*Max(-x, 0) + 0.4*Max(Abs(y) - 1.2, 0))", size);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeFromPoints = 0;
