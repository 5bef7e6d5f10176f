"""Whether the chargers interfere or add, in words."""

MISTIMED = (
    "Whether the chargers interfere or just add is undecided. The readings came at such uncertain times, "
    "beside the length of a pulse, that they cannot be matched with what was on."
)
VERDICTS = {
    "interfere": "The chargers interfere: two together give more or less than their sum, the same each time.",
    "add": (
        "The chargers' powers just add. All-on is then the fastest way to charge; "
        "planning still saves radiated energy and keeps the limits."
    ),
    "unstable": (
        "The chargers interfere, but differently each time that they are switched on. No plan can rely on "
        "that, so the controller plans on the average and corrects itself from the readings."
    ),
    "undecided": (
        "The readings do not show whether the chargers interfere or just add. That needs trials of pairs, "
        "and sensors that are far from full and within reach of both."
    ),
}
