// The channel of Schaefer and Turek, with two slots in its cylinder. Mesh it with: gmsh -2 channel.geo
Point(1) = {0, 0, 0};
Point(2) = {2.2, 0, 0};
Point(3) = {2.2, 0.41, 0};
Point(4) = {0, 0.41, 0};
For side In {1:4}
  Line(side) = {side, side % 4 + 1};
EndFor

// The arcs end at the slots, and at the two points where the pressure is compared.
degrees[] = {0, 65, 95, 180, 265, 295};
Point(5) = {0.2, 0.2, 0};
For k In {0:5}
  angle = degrees[k] * Pi / 180;
  Point(10 + k) = {0.2 + 0.05 * Cos(angle), 0.2 + 0.05 * Sin(angle), 0};
EndFor
For k In {0:5}
  Circle(10 + k) = {10 + k, 5, 10 + (k + 1) % 6};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {10:15};
Plane Surface(1) = {1, 2};

Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
Physical Curve("cylinder", 4) = {10, 12, 13, 15};
Physical Curve("top slot", 5) = {11};
Physical Curve("bottom slot", 6) = {14};
Physical Surface("fluid", 7) = {1};

// Cells grow with the distance from the cylinder, and slowly along its wake.
Field[1] = MathEval;
Field[1].F = "0.005 + 0.3 * (Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05)";
Field[2] = MathEval;
Field[2].F = "0.02 + 0.033 * Abs(x - 0.35) + 0.12 * Abs(y - 0.2)";
Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.Smoothing = 5;
Mesh.MshFileVersion = 2.2;
