"""Learning what each set gives each sensor, from ordinary telemetry. docs/learning.md has the method.

The files here use these words:

- A *link* is the path from one charger to one sensor. It has an amplitude and a phase.
- An *observation* is what a sensor gained between two readings, and its *span* is the time between them.
  A *segment* is the part of a span in which one set was on.
- A sensor's *parameters* are its links and its consumption, which is also called its *drain*.
- The *shared settings* are the parameters that are common to all sensors, such as each charger's phase.
  Among them, the *spreads* are the variances of the prior and of the noise.
- A *member* is one of several fits of a sensor's parameters. Together they are the *ensemble*.
- A *hypothesis* is one of three kinds of room: with the file's phases, with unknown ones, or with powers
  that add. The *leader* is the one with the most *evidence*, which is its log marginal likelihood, in nats.
- The learner's *age* is the number of periods' worth of observations that it has had.
- *Work* stands in for processor time. One optimiser step on P parameters counts as P² of it.

Shapes are written with N chargers, M sensors (m of them in a batch), L fitted links and K members.
"""
