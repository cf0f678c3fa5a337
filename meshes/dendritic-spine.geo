// A mushroom-shaped spine, a round head on a thin neck, in micrometres.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0.9, 0.35};
Cylinder(2) = {0, 0, 0, 0, 0, 0.7, 0.1};
BooleanUnion{ Volume{1}; Delete; }{ Volume{2}; Delete; }
Mesh.MeshSizeMax = 0.1;
Mesh.MeshSizeFromCurvature = 12;
Mesh.ElementOrder = 2;
