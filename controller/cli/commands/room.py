import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from chargectl.config.errors import InputError
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import folder_of, load_testbed
from chargectl.controller.cli.output import check_plot, check_target, progress, report, warn, writing
from chargectl.controller.cli.room_text import room_lines
from chargectl.controller.experiments.plots.saving import save
from chargectl.controller.policy.learning import Learning
from chargectl.controller.report.room import as_world, describe_room
from chargectl.controller.storage.blobs import DamagedBlob
from chargectl.controller.storage.estimates import measured_consumption
from chargectl.controller.storage.last_run import last_estimates, learned_so_far


def command(
    plot: Annotated[Path | None, options.file("Draw the links, the consumption and the exposure.")] = None,
    save_world: Annotated[
        Path | None, options.file("Write the learned room, for ctl sim run --world.")
    ] = None,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Show what has been learned of the room, beside what the testbed file predicts.

    It reads what ctl run or ctl calibrate has stored, and switches nothing.

    \b
    Examples:
      ctl room
      ctl room --plot room.png --save-world bench.json
    """
    check_target(save_world)
    check_plot(plot)
    testbed = load_testbed(config, model="learned")
    with progress("Fitting", None, worthwhile=len(testbed.sensors) > 100):
        folder = folder_of(config, testbed)
        try:
            learning = learned_so_far(testbed, folder) or Learning(testbed)
        except DamagedBlob as error:
            raise InputError(f"The stored learned model is damaged ({error}). ctl run learns anew.") from None
    assert learning.learner
    try:
        estimates = last_estimates(testbed, folder)
    except DamagedBlob as error:
        warn(f"the measured consumption is left out: {error}")
        estimates = None
    measured = measured_consumption(testbed, estimates)
    room = describe_room(testbed, learning.learner, measured)
    lines = list(room_lines(room))
    if save_world:
        if not room.observations:
            raise InputError(
                "Nothing has been learned here, so there is no room to save. First try: ctl calibrate"
            )
        if not room.sure:
            warn("it is not sure whether the chargers interfere or add, so the world may be wrong in that.")
        with writing(save_world) as file:
            print(json.dumps(as_world(testbed, learning.learner, measured.mean_w)), file=file)
        lines += ["", f"Wrote {save_world}. Try it with: ctl sim run --world {save_world}"]
    if plot:
        from chargectl.controller.experiments.plots.room import draw_room

        save(draw_room(room), plot)
    report(as_json, asdict(room), lines)
