"""Compiled routes of the kernels' innermost steps, for the CPU.

On a CPU, a chain of batched operations spends its time moving arrays through memory, and a plain
loop does not. Each function here gives what a torch function in `gpurecon.kernels` gives, up to
rounding. The tests hold the two equal by running that one on the simulated GPU.
"""
