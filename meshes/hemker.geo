// Hemker's channel round the unit disk. Cells have size h along the circle and along the two
// layers that leave it at y = ±1, and grow away from them.
DefineConstant[ h = 0.05 ];

Point(1) = {-3, -3, 0};
Point(2) = {9, -3, 0};
Point(3) = {9, 3, 0};
Point(4) = {-3, 3, 0};
Point(5) = {0, 0, 0};
Point(6) = {1, 0, 0};
Point(7) = {0, 1, 0};
Point(8) = {-1, 0, 0};
Point(9) = {0, -1, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Circle(4 + i) = {5 + i, 5, 6 + i % 4};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Surface("domain", 1) = {1};
Physical Curve("inflow", 1) = {4};
Physical Curve("circle", 2) = {5:8};
Physical Curve("outflow", 3) = {2};
Physical Curve("sides", 4) = {1, 3};

// The distance to the circle or to the nearer layer.
Field[1] = MathEval;
Field[1].F = "Min(Sqrt(x^2 + y^2) - 1, Sqrt(Min(x, 0)^2 + (Abs(y) - 1)^2))";
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = h;
Field[2].SizeMax = Max(h, Min(10 * h, 0.5));
Field[2].DistMin = 0.08;
Field[2].DistMax = 1;
Background Field = 2;

Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.ElementOrder = 2;
