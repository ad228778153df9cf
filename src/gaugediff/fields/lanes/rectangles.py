"""The staples of an action with rectangles. `physics.improved.improved_staples` states the formula."""

from gaugediff.fields.lanes.formulas import add_to, adjoint, store
from gaugediff.fields.lanes.kernels import Array
from gaugediff.fields.lanes.launch import Kernel


@Kernel
def staples(
    row: int, out: Array, scratch: Array, field: Array, planes: Array, beyond: Array, c0: float, c1: float
) -> None:
    """A rectangle is a plaquette with one link replaced by the detour around the plaquette beyond it.

    So the result is the change of the plaquettes' staples when each link moves along its detour. A staple has
    three links, so c0 / 3 of the link itself in that move adds the plaquettes.
    """
    s, u, detours = out[row], field[row], scratch[row]
    for link in range(len(s)):
        store(s[link], u[link] * 0)
    for plane in range(len(planes)):
        for site, p in enumerate(planes[plane]):
            a, b, c, d = u[p[0]], u[p[1]], u[p[2]], u[p[3]]
            x = b @ adjoint(c) * c1
            store(detours[site, 0], d @ adjoint(x) + a * (c0 / 3))
            store(detours[site, 3], a @ x + d * (c0 / 3))
            y = adjoint(d) @ a * c1
            store(detours[site, 1], adjoint(y) @ c + b * (c0 / 3))
            store(detours[site, 2], y @ b + c * (c0 / 3))
        for site, p in enumerate(planes[plane]):
            a, b, c, d = u[p[0]], u[p[1]], u[p[2]], u[p[3]]
            k = beyond[plane, site]
            da, db, dc, dd = detours[k[0], 2], detours[k[1], 3], detours[k[2], 0], detours[k[3], 1]
            x = b @ adjoint(c)
            add_to(s[p[0]], x @ adjoint(dd))
            add_to(s[p[3]], adjoint(da @ x))
            dx = db @ adjoint(c) + b @ adjoint(dc)
            add_to(s[p[0]], dx @ adjoint(d))
            add_to(s[p[3]], adjoint(a @ dx))
            y = adjoint(d) @ a
            add_to(s[p[1]], adjoint(dc) @ y)
            add_to(s[p[2]], adjoint(y @ db))
            dy = adjoint(dd) @ a + adjoint(d) @ da
            add_to(s[p[1]], adjoint(c) @ dy)
            add_to(s[p[2]], adjoint(dy @ b))
