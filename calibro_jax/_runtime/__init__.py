"""How numerical work is laid out on the machine: precision, threads, shapes and devices.

- Shapes are padded: runs and parameters to multiples of 8 (runs to 32 under one shared kernel), and the basis
  to at least 16. A second variant of similar size compiles little or nothing. The number of temperatures is
  data.
- A fit's programs are ``Program``s (``_runtime/programs.py``), not ``jax.jit``s. Each has compiler options of
  its own, those of later stages compile in threads while earlier stages run, and all are kept on disk. The
  pytrees that users call are plain ``jax.jit``s.
- Chains are vmapped over a scan of temperatures, with no return to Python. The width of the vmap follows the
  device's memory, or a CPU's cache. Batches are sharded over the devices. Before JAX 0.12 the vmap is
  narrower on a CPU, where concurrent batched factorisations can deadlock.
- On a CPU each core takes a batch, and BLAS is held at one thread during a fit, because threads slow small
  factorisations. The discrepancy and the evidence each run in a thread beside the other stages. Each has a
  random stream of its own, so the results do not depend on the number of cores.
- The calibrator has no step on the host. It factorises its small matrices without LAPACK
  (``_runtime/small_matrices.py``), and users get it as one opaque call, which stays in float64 and in small
  batches under any transformation (``_runtime/transformable.py``).
- On an accelerator calls are dear and arithmetic is cheap, so some programs take another form.
  ``_runtime/devices.py`` makes that choice.
- Precision is float64 inside a context that restores the caller's settings. Pytrees hold NumPy leaves, so
  they take the precision of whoever calls them, but for the emulator's sums.
- The host does the rest, in NumPy and SciPy: the SVD, the conditioning of the processes, the steering of
  runs, the confirmation test, the missing term's sizes, the choice of pivots and their check, R̃², the
  fitting and drawing of the start, the steps of least squares, and on a CPU those of the searches for modes.
"""
