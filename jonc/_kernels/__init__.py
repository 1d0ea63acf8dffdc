"""One trial's jaxpr as one C function, in which a trial is a SIMD lane of a CPU, or a thread of a GPU.

`calling` is the way in. `interpreter` runs the `rules` on `values`, whose entries are `terms`, and that writes `code`.
`pruning`, `fusion` and `storage` improve the code. `cpu` or `cuda` prints and loads it, and `plain` prints it as C99.
"""
