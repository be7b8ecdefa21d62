// A slab with four pipes along x, meshed with tetrahedra of size h.
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.3 ];
radius = 0.5;

Box(1) = {0, 0, -1, 10, 10, 2};
For i In {1:4}
  Cylinder(1 + i) = {0, 2 * i, 0, 10, 0, 0, radius};
EndFor
BooleanDifference(6) = { Volume{1}; Delete; }{ Volume{2:5}; Delete; };

pipes() = Surface In BoundingBox{-1, 1, -0.75, 11, 9, 0.75};
walls() = Surface{:};
walls() -= pipes();
Physical Volume("domain", 1) = {6};
Physical Surface("walls", 1) = {walls()};
Physical Surface("pipes", 2) = {pipes()};

Mesh.Algorithm3D = 10;  // HXT, which is several times as fast as the default
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
