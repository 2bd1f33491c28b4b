"""The course of a run: real sweeps while they are cheap, and the flow that they follow beyond."""
