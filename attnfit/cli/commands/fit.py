"""`attnfit fit`"""

from typing import Annotated, Any

import typer

from attnfit.cli import console, options
from attnfit.cli.reading import Read, reads_tables
from attnfit.errors import InputError
from attnfit.report import BOOK_NEURONS


@reads_tables
@options.runs_a_job
def command(
    data: options.Datasets,
    read: Read,
    run: options.Run,
    model: options.ModelName = "microcircuit",
    free: options.Free = None,
    fix: options.Fix = None,
    set_: options.Set = None,
    bounds: options.Bounds = None,
    shared: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Fit jointly: one value of these for every neuron."),
    ] = None,
    noise: options.Noise = None,
    intervals: Annotated[str, typer.Option(help="curvature, profile or bootstrap.")] = "curvature",
    resamples: Annotated[int | None, typer.Option(help="Bootstrap refits; 400 by default.")] = None,
    starts: options.Starts = None,
    max_steps: Annotated[int | None, typer.Option(help="The limit on each start's steps.")] = None,
    pdf_neurons: Annotated[
        int, typer.Option(min=0, help="How many of a population's neurons the PDF draws.")
    ] = BOOK_NEURONS,
) -> None:
    """Fit a model to each neuron; report, plot and save the result."""
    posed = {
        "free": options.names(free),
        "fix": options.names(fix) or (),
        "set": options.assignments("--set", set_),
        "bounds": options.ranges("--bounds", bounds),
        "noise": noise,
    }
    tables = [read(each) for each in data]

    from attnfit.api.problem import Problem
    from attnfit.cli.job import job
    from attnfit.report import saving
    from attnfit.report.result_format import result_document
    from attnfit.report.tables import fit_notices, result_report

    # A joint fit and a plain one are run, saved and shown alike.
    write: Any
    document: Any
    report: Any
    if shared is not None:
        from attnfit.api.joint import JointProblem
        from attnfit.report import joint

        problem = JointProblem(model, tables, shared, **posed)
        write, document, report = joint.write_joint, joint.joint_document, joint.joint_report
    elif len(tables) == 1:
        problem = Problem(model, tables[0], **posed)
        write, document, report = saving.write_result, result_document, result_report
    else:
        raise InputError(
            "Several DATA are fitted jointly, so name the parameters that they have in common, as "
            "in --shared v_sur,p_sur. To fit them separately, run the command on each."
        )
    chosen = problem.options(
        starts,
        seed=run.seed,
        intervals=intervals,
        resamples=resamples,
        max_steps=max_steps,
        precision=run.precision,
    )
    folder = run.out / saving.fit_folder_name(problem, chosen)
    with job(folder, run.device, run.scheduler) as (compute, progress):
        console.notify(problem.notices)
        result: Any = problem.fit(**vars(chosen), compute=compute, progress=progress)
        write(result, folder, pdf_neurons, progress)
    console.notify([*result.notices[len(problem.notices) :], *fit_notices(result.fits)])
    if shared is None and len(result.fits) > max(1, pdf_neurons) and pdf_neurons:
        console.notify([f"The PDF draws the first {pdf_neurons} neurons; see --pdf-neurons."])
    console.show_result(document(result, with_data=False), lambda: report(result), folder, run.json)
    if not any(fit.converged for fit in result.fits):
        raise typer.Exit(1)
