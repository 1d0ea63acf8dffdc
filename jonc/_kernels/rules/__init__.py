"""What each JAX primitive does to values.

A rule takes the type of its result, the operands and, as keywords, the primitive's parameters. It returns a value, or
just the function that gives its entries. For a primitive with several results, the types and the values are lists.
"""

from jonc._kernels.rules import entrywise, indexing, random, reductions, shapes, sorting

RULES = entrywise.RULES | shapes.RULES | indexing.RULES | reductions.RULES | sorting.RULES | random.RULES
