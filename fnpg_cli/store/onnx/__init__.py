"""A policy as an ONNX model, which runs without Python. Only this folder needs the onnx extra."""
