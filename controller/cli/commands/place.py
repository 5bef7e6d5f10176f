from pathlib import Path
from typing import Annotated

import typer

from chargectl.config.design_checks import design_warnings
from chargectl.config.document import read_document
from chargectl.config.errors import InputError
from chargectl.config.load import load_document
from chargectl.config.placed_file import placed_text
from chargectl.config.schema import MAX_CHARGERS, Testbed
from chargectl.config.table_settings import settings_for
from chargectl.config.tables.layout import read_layout
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import LoadNotes
from chargectl.controller.cli.output import check_plot, check_target, progress, report, warn
from chargectl.controller.experiments.placement.place import Placer, unsafe_sensors
from chargectl.controller.experiments.placement.placement import Placement
from chargectl.controller.experiments.placement.poses import Site
from chargectl.controller.experiments.plots.saving import save
from chargectl.controller.report.words import some
from chargectl.model import build


def command(
    out: Annotated[
        Path | None, options.file("Write the testbed file again, with the chargers placed.")
    ] = None,
    count: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_CHARGERS, metavar="N", help="[default: as many as the file has]"),
    ] = None,
    fewest: Annotated[bool, typer.Option("--fewest", help="Use the fewest chargers that are safe.")] = False,
    aim_only: Annotated[bool, typer.Option("--aim-only", help="Leave each where it stands.")] = False,
    spots: Annotated[
        Path | None, options.file("Choose among the places in this table of x, y and z.")
    ] = None,
    anywhere: Annotated[
        bool, typer.Option("--anywhere", help="Use the whole room, not only the walls.")
    ] = False,
    plot: Annotated[Path | None, options.file("Draw the room before and after.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file of --out if it exists.")] = False,
    goal: options.Goal = None,
    seed: options.Seed = 0,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Find where the chargers should stand and point.

    It puts them 0.3 m from the walls of [room] outline_m, at their present heights, and keeps the exposure
    points within their limits. Under sustain it lowers the load, and under fill it shortens the round.

    \b
    Examples:
      ctl place --out placed.toml --plot placed.png
      ctl place --fewest --spots sockets.csv --out placed.toml
      ctl place --aim-only
    """
    if sum(map(bool, (aim_only, spots, anywhere))) > 1:
        raise InputError(
            "--aim-only, --spots and --anywhere each say where chargers may go. Give one of them."
        )
    if sum(map(bool, (aim_only, count, fewest))) > 1:
        raise InputError(
            "--aim-only, --count and --fewest each settle the number of chargers. Give one of them."
        )
    if out and out.exists() and not force:
        raise InputError(f"{out} exists already. Name another file, or replace it with --force.")
    if out and plot and out.resolve() == plot.resolve():
        raise InputError("--out and --plot name the same file. Give each its own.")
    check_plot(plot)
    check_target(out)
    document = read_document(config)
    old = load_document(document, to_be_placed=True).with_no_end()
    if goal:
        old = old.model_copy(update={"control": old.control.model_copy(update={"goal": goal})})
    if old.control.goal == "sustain" and not build.drains(old).any():
        warn("no sensor has a consumption_uw, so the chargers are placed to fill them quickly.")
    site = Site(anywhere=anywhere, aim_only=aim_only, spots=_spots(spots, old) if spots else ())
    fewest = fewest or not (count or old.chargers)
    with progress("Placing", 1) as show:
        placer = Placer(old, site, seed, show)
        placement = Placement(old, placer.fewest() if fewest else placer.place(count or len(old.chargers)))
        # Spots that the user lists are a wish to move, whereas the walls are only our default.
        is_kept = not spots and placement.is_worse
        placement = Placement(old, old) if is_kept else placement
    lines = list(placement.lines())
    if is_kept:
        lines.append("No better places were found, so the chargers stay where they are.")
    if not (old.outline or spots or aim_only):
        lines.append("To keep the chargers along the walls, give the room's corners as [room] outline_m.")
    unsafe = unsafe_sensors(placement.new) if fewest else []
    if unsafe:
        lines.append(
            f"No number of chargers was found that gives {some(unsafe)} enough power in a poor room. Try "
            "--anywhere or --spots, or move those sensors."
        )
    elif fewest:
        lines.append("These are the fewest found that give every sensor enough power in a poor room.")
    if out:
        LoadNotes().write_if_valid(out, placed_text(document, placement.new, out.absolute().parent))
    lines.append(
        f"Wrote {out}. Next: ctl plan --dry-run --goal {old.control.goal} -c {out}"
        if out
        else "Nothing was written. To keep this, add --out FILE."
    )
    for warning in design_warnings(placement.new):
        warn(warning)
    if plot:
        from chargectl.controller.experiments.plots.placement import draw_placement

        save(draw_placement(placement), plot)
    report(as_json, placement.to_dict() | {"out": out and str(out)}, lines)
    if unsafe or not placement.after.complete:
        raise typer.Exit(3)


def _spots(path: Path, testbed: Testbed) -> tuple[tuple[float, ...], ...]:
    layout = read_layout(settings_for(path, testbed.tables), Path(), "spots", most=MAX_CHARGERS)
    if not (spots := [tuple(entry["position_m"]) for _, entry in layout.entries if "position_m" in entry]):
        raise InputError(f"{path}: has no positions. Give it the columns x, y and perhaps z.")
    return tuple(spots)
