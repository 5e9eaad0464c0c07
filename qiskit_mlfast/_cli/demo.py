"""`qiskit-mlfast demo`."""

from .._qiskit.comparison import compare_with_stock
from .main import show


def run_demo() -> None:
    show("Tomography on a noisy Aer simulator, 1,000 shots a setting.")
    for title, rows in compare_with_stock():
        show(f"\n{title:<26}{'fidelity':>9}{'unbiased fidelity':>22}{'analysis time':>16}")
        for row in rows:
            bar = "-" if row.unbiased is None else f"{row.unbiased.n:.4f} +/- {row.unbiased.s:.4f}"
            line = f"  {row.name:<24}{row.fidelity:>9.4f}{bar:>22}{row.seconds * 1e3:>13.1f} ms"
            if row.trace_error is not None:
                line += f"   trace error {row.trace_error:.0e}"
            show(line)
        show(f"  {rows[0].seconds / rows[1].seconds:.0f} times faster")
