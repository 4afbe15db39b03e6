"""One forward model of the experiment, which is fitted to a user's tracks and then tested against them.

Molecules of a few populations diffuse on a `ground`. The `microscope` films them as the user's were filmed.
The same `statistics` are taken of both films, and the `fit` adjusts the populations until some of them agree.
The `verdict` compares the rest, `estimates` makes the numbers to quote, and `answer` leads through all that.
"""
