// Three concentric circles. The cells between the first two are `inner`, and between the last two `outer`.
DefineConstant[r0 = 0.5, r1 = 1, r2 = 2, around = 6, n0 = 1, n1 = 4, bump = 1];
Point(1) = {0, 0, 0};
r[] = {r0, r1, r2}; n[] = {n0, n1};
For i In {0:2}
  For k In {0:3}
    Point(10 + 4*i + k) = {r[i]*Cos(k*Pi/2), r[i]*Sin(k*Pi/2), 0};
  EndFor
  For k In {0:3}
    Circle(10 + 4*i + k) = {10 + 4*i + k, 1, 10 + 4*i + (k + 1)%4};
  EndFor
EndFor
Transfinite Curve{10:21} = around + 1;
For i In {0:1}
  For k In {0:3}
    Line(30 + 4*i + k) = {10 + 4*i + k, 14 + 4*i + k};
    Transfinite Curve{30 + 4*i + k} = n[i] + 1 Using Bump (i ? bump : 1);
  EndFor
  For k In {0:3}
    Curve Loop(1 + 4*i + k) = {30 + 4*i + k, 14 + 4*i + k, -(30 + 4*i + (k + 1)%4), -(10 + 4*i + k)};
    Plane Surface(1 + 4*i + k) = {1 + 4*i + k};
  EndFor
EndFor
Transfinite Surface{:}; Recombine Surface{:};
Physical Surface("inner") = {1:4}; Physical Surface("outer") = {5:8};
Physical Curve("bore") = {10:13}; Physical Curve("middle") = {14:17}; Physical Curve("rim") = {18:21};
