"""Each publisher's layout is one module, with ``NAME``, ``recognise`` and ``read``."""
