// A unit square with nine round inclusions, for the examples of the command line.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
For i In {0:2}
  For j In {0:2}
    Disk(2 + 3 * i + j) = {0.2 + 0.3 * i, 0.2 + 0.3 * j, 0, 0.09};
  EndFor
EndFor
BooleanFragments{Surface{1}; Delete;}{Surface{2:10}; Delete;}

e = 1e-6;
disks() = Surface In BoundingBox{0.1, 0.1, -e, 0.9, 0.9, e};
rest() = Surface{:};
rest() -= disks();
Physical Surface("matrix") = rest();
Physical Surface("inclusions") = disks();
Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right") = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
Physical Curve("bottom") = Curve In BoundingBox{-e, -e, -e, 1 + e, e, e};
Physical Curve("top") = Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e};
Mesh.MeshSizeMax = 0.03;
