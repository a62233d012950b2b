"""Drives a control port with stem, and prints what it saw as JSON: stem-scenarios.py SCENARIO JSON_ARGUMENTS."""

import base64
import json
import os
import queue
import socket
import sys
import time

import stem
import stem.connection
import stem.process
import stem.response
import stem.socket
from stem.control import MALFORMED_EVENTS, Controller, EventType, Listener

PATIENCE = 90
# The attributes in which stem's events say what has happened.
DETAILS = ('status', 'action', 'set_type', 'event')


def attach(port):
    controller = Controller.from_port(port=port)
    controller.authenticate()
    return controller


def watch(controller, *kinds):
    """Returns a function that waits for the next event to pass a test."""
    events = queue.Queue()
    controller.add_event_listener(events.put, *kinds)

    def wait(test=lambda event: True):
        deadline = time.monotonic() + PATIENCE
        while True:
            event = events.get(timeout=max(0, deadline - time.monotonic()))
            if test(event):
                return event

    return wait


def outcome(action):
    try:
        action()
        return 'ok'
    except (stem.ControllerError, stem.connection.AuthenticationFailure) as error:
        return type(error).__name__


def authentication(port, path, cookie, password):
    wrong_cookie = cookie + '.wrong'
    with open(wrong_cookie, 'wb') as file:
        file.write(bytes(32))
    ways = {
        'none': stem.connection.authenticate_none,
        'password': lambda one: stem.connection.authenticate_password(one, password),
        'cookie': lambda one: stem.connection.authenticate_cookie(one, cookie),
        'safecookie': lambda one: stem.connection.authenticate_safecookie(one, cookie),
        'wrong password': lambda one: stem.connection.authenticate_password(one, password + 'x'),
        'wrong cookie': lambda one: stem.connection.authenticate_cookie(one, wrong_cookie),
        'wrong safecookie': lambda one: stem.connection.authenticate_safecookie(one, wrong_cookie),
    }

    def attempt(connect, way):
        with connect() as connection:
            way(connection)
            connection.send('GETINFO version')
            assert connection.recv().is_ok()

    seen = {}
    for kind, connect in (('tcp', lambda: stem.socket.ControlPort(port=port)), ('unix', lambda: stem.socket.ControlSocketFile(path))):
        seen[kind] = {name: outcome(lambda: attempt(connect, way)) for name, way in ways.items()}
    return seen


def relay(port):
    with attach(port) as controller:
        fingerprint = controller.get_info('fingerprint')
        changed = watch(controller, EventType.CONF_CHANGED)
        signalled = watch(controller, EventType.SIGNAL)
        logged = watch(controller, EventType.NOTICE)
        controller.set_options({'ContactInfo': 'Some One <one@lab.invalid>', 'RelayBandwidthRate': '5 MB'})
        seen = {
            'contact': changed().changed['ContactInfo'],
            'rate': controller.get_effective_rate(),
            'bad name': outcome(lambda: controller.set_conf('NoSuchOption', '1')),
            'bad value': outcome(lambda: controller.set_conf('BandwidthRate', 'much')),
        }
        controller.signal(stem.Signal.RELOAD)
        signalled(lambda event: event.signal == 'RELOAD')
        logged(lambda event: event.message.startswith('Received reload signal'))
        accounting = controller.get_accounting_stats()
        return {
            **seen,
            'rate after reload': controller.get_effective_rate(),
            'version': '%d.%d.%d' % (controller.get_version().major, controller.get_version().minor, controller.get_version().micro),
            'pid': controller.get_pid(),
            'user': controller.get_user(),
            'or ports': controller.get_ports(Listener.OR),
            'fingerprint': fingerprint,
            'described as': controller.get_server_descriptor().fingerprint,
            'listed as': controller.get_network_status().nickname,
            'listed': sorted(entry.nickname for entry in controller.get_network_statuses()),
            'has microdescriptor': controller.get_microdescriptor(fingerprint).ntor_onion_key is not None,
            'exits to': [number for number in (25, 80) if controller.get_exit_policy().can_exit_to('192.0.2.1', number)],
            'accounting': [accounting.status, round(accounting.read_limit / 2**30)],
            'has a graph': watch(controller, EventType.BW)().read >= 0,
        }


def socks_request(port, host, target_port):
    connection = socket.create_connection(('127.0.0.1', port), PATIENCE)
    connection.sendall(b'\x04\x01' + target_port.to_bytes(2, 'big') + b'\0\0\0\1\0' + host.encode() + b'\0')
    return connection


def client(port, socks, path, target):
    with attach(port) as controller:
        circuits = watch(controller, EventType.CIRC)
        streams = watch(controller, EventType.STREAM)
        mapped = watch(controller, EventType.ADDRMAP)
        signalled = watch(controller, EventType.SIGNAL)
        circuit_id = controller.new_circuit(path[:2], purpose='controller', await_build=True)
        controller.extend_circuit(circuit_id, path[2:], await_build=True)
        circuit = controller.get_circuit(circuit_id)
        seen = {'path': [fingerprint for fingerprint, _ in circuit.path], 'purpose': circuit.purpose}
        controller.repurpose_circuit(circuit_id, 'general')
        seen['new purpose'] = controller.get_circuit(circuit_id).purpose

        controller.set_conf('__LeaveStreamsUnattached', '1')
        with socks_request(socks, 'elsewhere.example', 1) as connection:
            stream = streams(lambda event: event.status == 'NEW' and event.purpose == 'USER')
            seen['asked for'] = [stream.target, stream.source_port == connection.getsockname()[1]]
            assert controller.msg('REDIRECTSTREAM %s 127.0.0.1 %d' % (stream.id, target)).is_ok()
            controller.attach_stream(stream.id, circuit_id)
            seen['granted'] = connection.recv(8)[1] == 0x5A
            seen['streams'] = [[one.status, one.circ_id == circuit_id] for one in controller.get_streams() if one.id == stream.id]
            seen['attached twice'] = outcome(lambda: controller.attach_stream(stream.id, circuit_id))
            controller.close_stream(stream.id)
            streams(lambda event: event.status == 'CLOSED' and event.id == stream.id)
        controller.reset_conf('__LeaveStreamsUnattached')
        controller.close_circuit(circuit_id)
        seen['closed because'] = circuits(lambda event: event.id == circuit_id and event.status == 'CLOSED').reason

        seen['mapped'] = controller.map_address({'one.example': 'two.example'})
        seen['mappings'] = controller.get_info('address-mappings/control')
        controller.msg('RESOLVE site.example')
        seen['resolved'] = mapped(lambda event: event.hostname == 'site.example').destination
        controller.signal(stem.Signal.NEWNYM)
        seen['signal'] = signalled().signal
        return seen


def onion(service_port, client_port, socks, target, public_key, secret_key):
    with attach(service_port) as host, attach(client_port) as visitor:
        published = watch(host, EventType.HS_DESC)
        fetched = watch(visitor, EventType.HS_DESC_CONTENT)
        reply = host.msg('ADD_ONION NEW:BEST Flags=V3Auth Port=80,%d ClientAuthV3=%s' % (target, public_key))
        fields = dict(line.split('=', 1) for line in reply if '=' in line)
        address = fields['ServiceID']
        seen = {'fields': list(fields), 'listed': host.list_ephemeral_hidden_services() == [address]}
        published(lambda event: event.action == 'UPLOADED' and event.address == address)
        assert visitor.msg('ONION_CLIENT_AUTH_ADD %s x25519:%s' % (address, secret_key)).is_ok()
        seen['keys'] = [line.replace(address, 'ADDRESS') for line in visitor.msg('ONION_CLIENT_AUTH_VIEW')]
        for _ in range(PATIENCE):
            visitor.msg('HSFETCH ' + address)
            content = fetched(lambda event: event.address == address)
            if 'hs-descriptor 3' in str(content):
                break
            time.sleep(1)
            visitor.signal(stem.Signal.NEWNYM)
        seen['cached'] = visitor.get_info('hs/client/desc/id/' + address).startswith('hs-descriptor 3')
        with socks_request(socks, address + '.onion', 80) as connection:
            seen['granted'] = connection.recv(8)[1] == 0x5A
        seen['removed'] = [host.remove_ephemeral_hidden_service(address) for _ in range(2)]
        kind, key = fields['PrivateKey'].split(':')
        seen['key bytes'] = len(base64.b64decode(key))
        with attach(service_port) as other:
            again = other.create_ephemeral_hidden_service({80: target}, kind, key, detached=True)
            owned = other.create_ephemeral_hidden_service({80: target}, 'NEW', 'ED25519-V3')
            seen["another's"] = host.remove_ephemeral_hidden_service(owned.service_id)
        seen['moved over'] = [again.service_id] == host.list_ephemeral_hidden_services(detached=True) == [address]
        # The key is free again once its owner has gone.
        line = 'ADD_ONION %s:%s Port=80' % (owned.private_key_type, owned.private_key)
        while not host.msg(line).is_ok():
            time.sleep(0.05)
        seen['collision'] = host.msg(line).content()[0][0]
        host.remove_ephemeral_hidden_service(address)
        return seen


def launch(command, config, target):
    process = stem.process.launch_tor_with_config(config, command, 0, take_ownership=True, timeout=PATIENCE)
    try:
        with attach(int(config['ControlPort'])) as controller:
            seen = {
                'is ours': controller.get_pid() == process.pid,
                'owner': controller.get_conf('__OwningControllerProcess', None),
                **record_events(controller, target),
            }
        seen['exit status'] = process.wait(PATIENCE)
        return {**seen, 'files left': [name for name in os.listdir(config['DataDirectory']) if 'cookie' in name]}
    finally:
        process.kill()


def record_events(controller, target):
    """Takes a client on to the network and off again, listening to everything."""
    events, malformed = [], []
    controller.add_event_listener(events.append, *controller.get_info('events/names').split())
    controller._event_listeners[MALFORMED_EVENTS] = [malformed.append]
    wait = watch(controller, 'STATUS_CLIENT', 'STREAM_BW', 'CIRC_MINOR', 'NETWORK_LIVENESS')
    controller.set_conf('DisableNetwork', '0')
    wait(lambda event: 'CIRCUIT_ESTABLISHED' in str(event))
    seen = {'phase': controller.get_info('status/bootstrap-phase')}
    with socks_request(controller.get_ports(Listener.SOCKS)[0], '127.0.0.1', target) as connection:
        connection.recv(8)
        connection.send(b'x')
        seen['bytes sent'] = wait(lambda event: event.type == 'STREAM_BW').written
    circuit_id = controller.new_circuit(await_build=True)
    controller.repurpose_circuit(circuit_id, 'controller')
    wait(lambda event: event.type == 'CIRC_MINOR' and event.id == circuit_id)
    seen['has guards'] = ' up' in controller.get_info('entry-guards')
    controller.msg('DROPTIMEOUTS')
    controller.drop_guards()
    controller.set_conf('DisableNetwork', '1')
    wait(lambda event: str(event) == 'NETWORK_LIVENESS DOWN')
    kinds = {' '.join([event.type] + [getattr(event, key) for key in DETAILS if hasattr(event, key)]) for event in events}
    return {**seen, 'events': sorted(kinds), 'malformed': [str(event) for event in malformed]}


def parse_events(lists):
    """For each list: the attributes that stem fills in, by the kind of event."""
    def attributes(lines):
        seen = {}
        for line in lines:
            event = stem.response.ControlMessage.from_str('650 %s\r\n' % line, 'EVENT')
            filled = (key for key, value in vars(event).items() if value is not None and not key.startswith('_'))
            seen.setdefault(event.type, set()).update(filled)
        return {kind: sorted(keys) for kind, keys in seen.items()}
    return [attributes(lines) for lines in lists]


print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
