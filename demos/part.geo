// A plate with a hole, four heaters and a working zone. Mesh it with: gmsh -2 part.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {1, 0.5, 0, 0.15};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Rectangle(11) = {0.15, 0.1, 0, 0.3, 0.25};
Rectangle(12) = {0.15, 0.65, 0, 0.3, 0.25};
Rectangle(13) = {1.45, 0.1, 0, 0.4, 0.25};
Rectangle(14) = {1.6, 0.65, 0, 0.25, 0.25};
Rectangle(15) = {0.55, 0.2, 0, 0.22, 0.6};
Rectangle(16) = {1.23, 0.4, 0, 0.27, 0.45};
BooleanFragments{ Surface{3}; Delete; }{ Surface{11:16}; Delete; }
For heater In {1:4}
  Physical Surface(heater) = {10 + heater};
EndFor
Physical Surface("zone", 5) = {15, 16};
Physical Surface("rest", 6) = {17};
Mesh.MeshSizeMax = 0.05;
Mesh.MeshSizeFromCurvature = 28;
Mesh.MshFileVersion = 2.2;
