// A mother cell with a bud, in micrometres.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 2.5};
Sphere(2) = {0, 0, 3.4, 1.4};
BooleanUnion{ Volume{1}; Delete; }{ Volume{2}; Delete; }
Mesh.MeshSizeMax = 0.7;
Mesh.MeshSizeFromCurvature = 16;
Mesh.ElementOrder = 2;
