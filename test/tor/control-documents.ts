import { expect, test } from 'vitest';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { parseServerDescriptor } from '../../src/shared/documents/server-descriptor.ts';
import { sampleRelay } from '../support/sample-documents.ts';
import { waitUntil } from '../support/tor.ts';

/** A refusal gives its status. */
export const ask = (controller, key) => controller.getInfo(key).catch(({ message }) => /: (\d{3}) /.exec(message)[1]);

/** Gives `OK`, the reason of a 251, or the status of a refusal. */
export const post = (controller, rest, text) =>
  controller.command(`+POSTDESCRIPTOR ${rest}\r\n${text.trim().replaceAll('\n', '\r\n')}\r\n.`).then(
    ([line]) => line,
    ({ message }) => /: (\d{3}) /.exec(message)[1],
  );

const claimsOf = (text) => parseServerDescriptor(Buffer.from(`${text}\n`)).claims;

export const withoutNumbers = (text) => text.replace(/ [\d: -]+$/gm, ' N');

/** tor aborts at `desc/descs` unless it has been asked about one descriptor of that consensus, so one command asks both. */
function describeDescriptors(controller) {
  return waitUntil('the ns consensus', async () => {
    const consensus = await ask(controller, 'dir/status-vote/current/consensus');
    const digests = [...consensus.matchAll(/^r \S+ \S+ (\S+)/gm)].map(([, one]) => toHex(Buffer.from(one, 'base64')));
    const command = `GETINFO downloads/desc/${digests[0]} downloads/desc/descs`;
    const [status, list] = await controller.command(command).catch(() => []);
    const isSameList = list?.split('\n').slice(1).sort().join() === digests.sort().join();
    return isSameList && withoutNumbers(status.replace(/.*\n/, ''));
  });
}

/** For the network of control.test.ts. */
export function testDocuments(world) {
  const onBoth = (names, action) =>
    Promise.all(names.map(async (name) => action(await world.node(name).controller(), world.node(name))));

  test('both relays give the same documents and annotations, and their own by digest', async () => {
    const [ours, theirs] = await onBoth(['ours', 'theirs'], async (controller, self) => {
      const ids = ['third', 'authority'].map((name) => world.node(name).fingerprint);
      await waitUntil(
        'descriptors',
        async () => (await ask(controller, 'dir/server/all')).match(/^router /gm)?.length === 4,
      );
      const third = await ask(controller, `dir/server/fp/${ids[0]}`);
      const names = async (key) => (await ask(controller, key)).match(/^(router|extra-info) \S+/gm);
      // A relay may sign new ones between two questions.
      const own = await waitUntil('its own extra-info', async () => {
        const { extraInfoDigest } = claimsOf(await ask(controller, 'dir/server/authority'));
        return names(`extra-info/digest/${toHex(extraInfoDigest)}`);
      });
      expect(own).toEqual([`extra-info ${self.daemon.name}`]);
      expect(await ask(controller, `dir/server/d/${toHex(claimsOf(third).digest)}.z`)).toBe(third);
      return {
        several: await names(`dir/server/fp/${[...ids, ids[0], 'x', 'B'.repeat(40)].join('+').toLowerCase()}`),
        annotations: (await ask(controller, `desc-annotations/id/$${ids[0]}~third`)).replace(/\d+/g, 'N'),
        byName: await ask(controller, 'desc-annotations/id/third'),
        purpose: await ask(controller, 'ns/purpose/x'),
      };
    });
    expect(ours).toEqual(theirs);
    expect(ours.annotations).toMatch(/^@downloaded-at .*\n@source ".*"$/);
  });

  test.each([
    ['relays', 'ours', 'theirs'],
    ['clients', 'ourclient', 'theirclient'],
  ])('both %s describe their downloads alike', async (_, ...names) => {
    const [ours, theirs] = await onBoth(names, async (controller) => {
      const get = (key) => ask(controller, `downloads/${key}`);
      const descriptors = names[0] === 'ours' ? await describeDescriptors(controller) : await get('desc/descs');
      const seen = { identities: await get('cert/fps'), descriptors };
      const keys = ['ns', 'microdesc'].flatMap((flavor) =>
        ['', '/bootstrap', '/running'].map((phase) => `networkstatus/${flavor}${phase}`),
      );
      for (const key of [...keys, `cert/fp/${seen.identities}`, 'bridge/bridges'])
        seen[key] = withoutNumbers(await get(key));
      return seen;
    });
    expect(ours).toEqual(theirs);
    expect(ours.identities).toMatch(/^[0-9A-F]{40}$/);
  });

  test.each([
    ['relays', 'ours', 'theirs'],
    ['clients', 'ourclient', 'theirclient'],
  ])('both %s take and refuse the same posted descriptors', async (_, ...names) => {
    const nowMs = Date.now();
    const [stranger, other] = await Promise.all([sampleRelay(nowMs), sampleRelay(nowMs)]);
    const [oldest, first, newer] = [2000, 1000, 0].map((ms) => stranger.descriptor({ publishedMs: nowMs - ms }));
    const general = other.descriptor({ nickname: 'other' }).text;
    const id = toHex(stranger.rsaId);
    const [ours, theirs] = await onBoth(names, async (controller) => {
      await controller.subscribe('NEWDESC');
      const posts = [
        await post(controller, 'purpose=controller', first.text.replace('uptime 5', 'uptime 6')),
        await post(controller, '', `@purpose bridge\n${first.text}`),
        await post(controller, 'purpose=controller', first.text),
        await post(controller, 'purpose=controller', first.text),
        await post(controller, 'purpose=controller', oldest.text),
        await post(controller, 'cache=no', general),
        await post(controller, 'PURPOSE=bridge CACHE=Yes', newer.text),
      ];
      const own = await ask(controller, 'dir/server/authority');
      if (own !== '551') posts.push(await post(controller, '', own));
      const seen = { posts, event: await controller.waitForEvent(new RegExp(`^NEWDESC .${id}`)) };
      const keys = [`desc/id/${id}`, 'desc/name/sample', 'desc/name/other', `desc-annotations/id/${id}`, `ns/id/${id}`];
      keys.push(
        `dir/server/fp/${id}`,
        `dir/server/d/${toHex(newer.digest)}`,
        'ns/purpose/bridge',
        'ns/purpose/controller',
      );
      for (const key of keys) seen[key] = await ask(controller, key);
      for (const key of ['desc/all-recent', 'dir/server/all'])
        seen[key] = (await ask(controller, key)).includes(newer.text.trim());
      return seen;
    });
    expect(ours).toEqual(theirs);
    expect(ours).toMatchObject({ 'desc/name/sample': newer.text.trim(), 'dir/server/all': true });
  });
}
