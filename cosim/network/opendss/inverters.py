from cosim.network.opendss.circuit import refused


class Inverters:
    def __init__(self, circuit, shapes):
        self.components, self.controllers = {}, {}
        for kind in ("pvsystem", "storage"):
            for name, _ in circuit.enabled(kind):
                with circuit.reading(name):
                    raise refused("it is not supported", "Disable it")
