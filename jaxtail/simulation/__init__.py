"""The route by simulation: a model, methods that draw from it, and a driver that runs them.

A verb enters at `tails` or `measures`. For each threshold `preparation` makes a kernel, which maps
random points to draws, and `driver.run` averages those. A probability's kernel runs a method. The
risk measures have kernels of their own, on the proposal of `TiltedRadial`.

"The paper" is "Tail approximations for sums of dependent regularly varying random variables under
Archimedean copula models", by Cossette, Marceau, Nguyen and Robert. It writes X for risks under a
copula, and Y for risks under a survival copula.
"""
