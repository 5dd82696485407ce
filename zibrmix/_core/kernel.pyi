from collections.abc import Sequence

class Kernel:
    q: int
    n_params: int
    n_subjects: int
    n_threads: int
    def __init__(
        self, parts: Sequence[object], q: int, n_params: int, n_threads: int
    ) -> None: ...
