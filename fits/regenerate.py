"""Make the reference fits again: the microcircuit, with its defaults, on each published dataset."""

from pathlib import Path

from attnfit.compute.process import configure_process


def main() -> None:
    configure_process()
    from attnfit import Problem, dataset_names
    from attnfit.report.saving import write_result

    for name in dataset_names("recorded"):
        result = Problem("microcircuit", name).fit()
        write_result(result, Path(__file__).parent / "reference" / name)
        print(result)


if __name__ == "__main__":
    main()
