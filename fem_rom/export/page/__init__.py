"""The web page of a model: one file that holds the evaluator as WebAssembly, the meshes, and the files in web/."""
