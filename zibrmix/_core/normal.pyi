from zibrmix._arrays import Array
from zibrmix._core.kernel import Kernel

def integrate_normal(kernel: Kernel, theta: Array) -> list[Array]: ...
