"""A model for other tools: C, CasADi, FMI, ONNX and MATLAB."""
