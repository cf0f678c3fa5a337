// A biconcave disc about 8 micrometres across: half its outline, turned about the z axis.
SetFactory("OpenCASCADE");
radius = 3.9;
n = 24;
For i In {0 : n}
  s = Sin(Pi * i / n);
  Point(i + 1) = {radius * s * (i > 0 && i < n), 0, Cos(Pi * i / n) * (0.4 + 3.9 * s^2 - 2.2 * s^4)};
EndFor
Spline(1) = {1 : n + 1};
Line(2) = {n + 1, 1};
Curve Loop(1) = {1, 2};
Plane Surface(1) = {1};
Extrude {{0, 0, 1}, {0, 0, 0}, 2 * Pi} { Surface{1}; }
Mesh.MeshSizeMin = 0.35;
Mesh.MeshSizeMax = 0.45;
