"""Export a model for another program to run: as C and Fortran, or as ONNX."""
