"""Uses a tor as other programs do, and prints what it saw as JSON: ecosystem-scenarios.py SCENARIO JSON_ARGUMENTS."""

import json
import os
import socket
import struct
import sys

PATIENCE = 90
# The traffic server's request for an echo.
ECHO = struct.pack('>BQ', 3, 0)


def with_torsocks(target):
    with open('/proc/self/maps') as maps:
        assert 'libtorsocks' in maps.read(), 'without torsocks, these names would go to the resolver of the host'
    seen = {'address': socket.gethostbyname('site.example')}
    try:
        socket.gethostbyname('missing.example')
    except socket.gaierror:
        seen['missing'] = True
    with socket.create_connection(('echo.onion', target)) as connection:
        connection.sendall(ECHO + b'x')
        seen['echo'] = connection.recv(1).decode()
    try:
        socket.create_connection(('echo.onion', 1))
    except OSError as error:
        seen['closed port'] = error.errno
    return seen


def stem_failures(command, launches):
    import stem.process

    def failure(args):
        try:
            stem.process.launch_tor(command, args, timeout=PATIENCE).kill()
        except OSError as error:
            return str(error)

    return [failure(args) for args in launches]


def with_txtorcon(command, folder, options, target):
    import txtorcon
    from twisted.internet import defer, endpoints, protocol, reactor, task

    class Echoed(protocol.Protocol):
        def __init__(self):
            self.answer = defer.Deferred()

        def connectionMade(self):
            self.transport.write(ECHO + b'x')

        def dataReceived(self, data):
            self.transport.loseConnection()
            self.answer.callback(data.decode())

    async def echo(endpoint):
        return await (await endpoints.connectProtocol(endpoint, Echoed())).answer

    seen = {}

    async def scenario():
        given = txtorcon.TorConfig()
        for name, value in options.items():
            setattr(given, name, value)
        progress = []
        tor = await txtorcon.launch(
            reactor, lambda percent, *_: progress.append(percent), data_directory=folder, tor_binary=command, _tor_config=given
        )
        config = await txtorcon.TorConfig.from_protocol(tor.protocol)
        state = await tor.create_state()
        seen['progress'] = progress[-1]
        seen['socks ports'] = [str(port).isdigit() for port in config.SocksPort]
        seen['relays'] = sorted(router.name for router in state.all_routers)
        seen['address'] = await tor.dns_resolve('site.example')
        seen['echo'] = await echo(tor.stream_via('echo.example', target, socks_endpoint=config.socks_endpoint(reactor)))
        config.ExcludeExitNodes = ['nobody', 'noone']
        config.MaxCircuitDirtiness = 77
        await config.save()
        seen['saved'] = await tor.protocol.get_conf('ExcludeExitNodes', 'MaxCircuitDirtiness')
        circuit = await state.build_circuit([state.routers[name] for name in ('guard', 'middle', 'exit')], using_guards=False)
        await circuit.when_built()
        seen['path'] = [router.name for router in circuit.path]
        seen['echo on it'] = await echo(circuit.stream_via(reactor, 'echo.example', target, config.socks_endpoint(reactor)))
        service = await tor.create_onion_service([(80, target)], version=3)
        seen['service'] = len(service.hostname)
        seen['name'] = open(f'/proc/{tor.process.transport.pid}/comm').read().strip()
        await service.remove()
        await tor.quit()

    def report(failure):
        print(json.dumps({**seen, 'failure': failure and failure.getTraceback()}), flush=True)
        # On its way out, txtorcon would wait for an answer from the tor that has quit.
        os._exit(0)

    task.react(lambda _: defer.ensureDeferred(scenario()).addTimeout(PATIENCE, reactor).addBoth(report))


print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
