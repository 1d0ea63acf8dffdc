"""One trial's jaxpr as one C function, in which a trial is a SIMD lane.

`calling` is the way in. `interpreter` runs the `rules` on `values`, whose entries are `terms`, and that writes `code`.
`pruning`, `fusion` and `storage` improve the code, `source` prints it, and `building` compiles it.
"""
