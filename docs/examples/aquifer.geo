// An aquifer of 600 m by 400 m between a lake and a river: 20 m of sand under 10 m of silt, in layers of prisms.
// Mesh it with: gmsh -3 aquifer.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 600, 400};
Mesh.MeshSizeMin = 80;
Mesh.MeshSizeMax = 80;
sand[] = Extrude {0, 0, 20} { Surface{1}; Layers{2}; Recombine; };
silt[] = Extrude {0, 0, 10} { Surface{sand[0]}; Layers{1}; Recombine; };

Physical Volume("sand") = {sand[1]};
Physical Volume("silt") = {silt[1]};
Physical Surface("lake") = Surface In BoundingBox{-1, -1, -1, 1, 401, 31};
Physical Surface("river") = Surface In BoundingBox{599, -1, -1, 601, 401, 31};
Physical Surface("ground") = {silt[0]};
