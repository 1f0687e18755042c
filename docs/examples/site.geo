// A vertical section of an aquifer, 100 m by 30 m, with a lens of clay. Mesh it with: gmsh -2 site.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 100, 30};
Disk(2) = {45, 17, 0, 14, 4};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }
Mesh.MeshSizeMax = 2;

Physical Surface("clay") = {2};
Physical Surface("sand") = {3};
Physical Curve("canal") = Curve In BoundingBox{-1, -1, -1, 1, 31, 1};
Physical Curve("river") = Curve In BoundingBox{99, -1, -1, 101, 31, 1};
Physical Curve("ground") = Curve In BoundingBox{-1, 29, -1, 101, 31, 1};
