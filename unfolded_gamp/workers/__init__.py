"""Independent work, shared over the cores.

A layer is many small operations, which torch's own threads speed up little, and slow down badly when a core is
taken away. Python threads wait for each other's interpreter lock. So on Linux the workers are forked: they start in
milliseconds, share the network's memory, and need neither a picklable task nor a ``__main__`` guard.

On other systems, and in a training step, they are threads, which gain less. They share a recording's windows or stream
segments, an evaluation's deployments, a survey's frames and a training step's windows. CUDA, ranks, ``si_amp`` and a
live stream use no workers.
"""

from unfolded_gamp.workers.cores import count_workers, using_cores
from unfolded_gamp.workers.sharing import count_fitting, in_order

__all__ = ["count_fitting", "count_workers", "in_order", "using_cores"]
