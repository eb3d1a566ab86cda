// The source of heat_sink.msh: gmsh -2 heat_sink.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3.5, 0.5};
For i In {0:3}
  Rectangle(2 + i) = {i, 0.5, 0, 0.5, 1.5};
EndFor
BooleanUnion(6) = { Surface{1}; Delete; }{ Surface{2:5}; Delete; };
Rectangle(7) = {1.25, -0.25, 0, 1, 0.25};
BooleanFragments{ Surface{6, 7}; Delete; }{}
Physical Surface("sink", 1) = {6};
Physical Surface("chip", 2) = {7};
air() = Curve{:};
air() -= Curve In BoundingBox{-1, -1, -1, 5, 0.01, 1};
Physical Curve("air", 3) = {air()};
Mesh.MeshSizeMax = 0.15;
