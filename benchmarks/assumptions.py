"""How the ranking on the two V4 contrast experiments depends on what their figures leave unsaid.

python -m benchmarks.assumptions
"""

import numpy as np

from attnfit.compute.process import configure_process


def main() -> None:
    configure_process()
    from dataclasses import replace

    from attnfit import compare, read_table

    for name in ("williford2006", "reynolds2000"):
        table = read_table(name)
        frame = table.frame
        variants = {
            "as bundled": frame,
            "contrast steps of 1.5, not 2": frame.assign(
                contrast=frame["contrast"] ** np.log2(1.5)
            ),
            "error bars halved": frame.assign(sem=frame["sem"] / 2),
            "error bars doubled": frame.assign(sem=frame["sem"] * 2),
            "error bars ignored": frame.drop(columns="sem"),
        }
        for label, changed in variants.items():
            ranking = compare(replace(table, frame=changed), folds=0).ranking
            scores = ", ".join(f"{s.model} {s.delta_aicc:.1f}" for s in ranking)
            print(f"{name}, {label}: {scores}", flush=True)


if __name__ == "__main__":
    main()
