"""The paper's bisimulation relations (sections 3.2 and 6.1), under its names.

The paper bounds the following of pointers by a rank, and asks for every rank. Here a pair of
environments that has been met is not followed again, which comes to the same for finite heaps.
"""

from dcesh_ray.language.machines.dcesh import RPtr
from dcesh_ray.language.machines.parts import Closure, Cont, Ptr


class _Relation:
    """What the two relations share. They differ in `closures` and in `R_Stack`."""

    def __init__(self):
        self.met = set()

    def R_Clos(self, cl1, cl2):
        return None not in (cl1, cl2) and cl1[0] is cl2[0] and self.R_Env(cl1[1], cl2[1])

    def R_Val(self, v1, v2):
        if isinstance(v1, int) or isinstance(v2, int):
            return v1 == v2
        return self.R_Clos(*self.closures(v1, v2))

    def R_Env(self, e1, e2):
        while e1 and e2:
            if (id(e1), id(e2)) in self.met:
                return True
            self.met.add((id(e1), id(e2)))
            (v1, e1), (v2, e2) = e1, e2
            if not self.R_Val(v1, v2):
                return False
        return not e1 and not e2

    def R_StackElem(self, x1, x2):
        if isinstance(x1, Cont) or isinstance(x2, Cont):
            return type(x1) is type(x2) and self.R_Clos(x1, x2)
        return self.R_Val(x1, x2)


class _CesToCesh(_Relation):
    def __init__(self, h):
        super().__init__()
        self.h = h

    def closures(self, v1, v2):
        if isinstance(v1, Closure) and isinstance(v2, Ptr):
            return v1, self.h.get(v2)
        return None, None

    def R_Stack(self, s1, s2):
        while s1 and s2:
            (x1, s1), (x2, s2) = s1, s2
            if not self.R_StackElem(x1, x2):
                return False
        return not s1 and not s2


class _CeshToDcesh(_Relation):
    def __init__(self, h, nodes):
        super().__init__()
        self.h, self.nodes = h, nodes

    def closures(self, v1, v2):
        if isinstance(v1, Ptr) and isinstance(v2, RPtr):
            return self.h.get(v1), self.nodes[v2.node].closures.get(v2.ptr)
        return None, None

    def R_Stack(self, s1, s2, r):
        while s1:
            x1, s1 = s1
            if s2:
                x2, s2 = s2
            elif r and (cell := self.nodes[r.node].continuations.get(r.ptr)):
                closure, s2, r = cell  # The stack goes on in that node's continuation heap.
                x2 = Cont(*closure)
            else:
                return False
            if not self.R_StackElem(x1, x2):
                return False
        return not s2 and r is None


def R_Cfg(ces_config, cesh_config):
    (c1, e1, s1), (c2, e2, s2, h) = ces_config, cesh_config
    relation = _CesToCesh(h)
    return c1 is c2 and relation.R_Env(e1, e2) and relation.R_Stack(s1, s2)


def R_Sync(cesh_config, nodes):
    threads = [machine.thread for machine in nodes.values() if machine.thread is not None]
    if len(threads) != 1:
        return False
    (c1, e1, s1, h), (c2, e2, s2, r) = cesh_config, threads[0]
    relation = _CeshToDcesh(h, nodes)
    return c1 is c2 and relation.R_Env(e1, e2) and relation.R_Stack(s1, s2, r)
