// It runs in the console's page before the page's own scripts, and changes nothing that the page does.
window.probe = {
  connections: [],
  beeps: [],
  longTasks: [],
  lead: Infinity,

  /** Unix time in milliseconds. */
  now: () => performance.timeOrigin + performance.now(),

  has: (selector) => document.querySelector(selector) !== null,
  shows: (selector, text) => document.querySelector(selector)?.textContent.includes(text),
  isFloorFree: () => probe.has('.talk-bar.idle') && probe.shows('.line.selected', 'Quiet'),
  isReady: (groups) =>
    probe.shows('#radio', ' through ') &&
    probe.has('.troubles:empty') &&
    !probe.shows('.lines', 'Connecting') &&
    document.querySelectorAll('.line').length === groups,
  node: () => / through (\w+?)Groups/.exec(document.querySelector('#radio').textContent)?.[1],

  /** Gives the time of the change to the page that has made a condition true. */
  when: (holds) =>
    new Promise((resolve, reject) => {
      const look = () => {
        if (!holds()) return;
        observer.disconnect();
        resolve(probe.now());
      };
      const observer = new MutationObserver(look);
      observer.observe(document, { subtree: true, childList: true, attributes: true, characterData: true });
      setTimeout(() => reject(new Error('it did not happen in 60 s')), 60000);
      look();
    }),

  /** The key's time is the one at which the browser got it, so a busy page's delay in handling it counts. */
  timeKey(holds, painted) {
    const pressed = new Promise((resolve) =>
      addEventListener('keydown', (event) => resolve(event.timeStamp), { once: true, capture: true }),
    );
    const nextFrame = () => new Promise((resolve) => requestAnimationFrame(() => setTimeout(() => resolve(probe.now()))));
    const shown = probe.when(holds).then((time) => (painted ? nextFrame() : time));
    probe.keyTime = Promise.all([pressed, shown]).then(([from, to]) => to - performance.timeOrigin - from);
  },

  /** For each line that has had voice: packets, lost packets, samples, concealed samples, and energy. */
  async lines() {
    const stats = [...(await probe.connections.at(-1).getStats()).values()].filter(
      (s) => s.type === 'inbound-rtp' && s.packetsReceived > 0,
    );
    return stats.map((s) => [s.packetsReceived, s.packetsLost, s.totalSamplesReceived, s.concealedSamples, s.totalAudioEnergy]);
  },

  /** The number of lines that were loud, and the sums of the first four of those figures, over some time. */
  async listen(milliseconds) {
    const before = await probe.lines();
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
    const changes = (await probe.lines()).map((line, i) => line.map((value, j) => value - (before[i]?.[j] ?? 0)));
    const sum = (j) => changes.reduce((total, line) => total + line[j], 0);
    return [changes.filter((line) => line[4] > milliseconds / 1e6).length, sum(0), sum(1), sum(2), sum(3)];
  },

  /** Gives the time at which a connection newer than the present one has voice on so many lines. */
  async whenHeardAgain(count) {
    const old = probe.connections.length;
    for (const began = probe.now(); probe.now() - began < 60000; await new Promise((resolve) => setTimeout(resolve, 50))) {
      if (probe.connections.length > old && (await probe.lines().catch(() => [])).length >= count) return probe.now();
    }
    throw new Error('the voice did not come back');
  },

  /**
   * Notes when each beep begins in the microphone's track. A block's timestamp has a clock of its own. The block that
   * came soonest after its timestamp shows that clock's lead, so a page that reads late does not shorten the delay.
   */
  async watchMicrophone() {
    const track = Object.assign(probe.connections.at(-1).getSenders()[0].track.clone(), { enabled: true });
    const reader = new MediaStreamTrackProcessor({ track, maxBufferSize: 100 }).readable.getReader();
    for (let loudAt = -Infinity; !probe.hasWatched;) {
      const { value: block } = await reader.read();
      const [samples, start] = [new Float32Array(block.numberOfFrames), block.timestamp / 1000];
      probe.lead = Math.min(probe.lead, probe.now() - start - block.duration / 1000);
      block.copyTo(samples, { planeIndex: 0, format: 'f32-planar' });
      const first = samples.findIndex((sample) => Math.abs(sample) > 0.06);
      if (first >= 0 && start - loudAt > 400) probe.beeps.push(start + (1000 * first) / block.sampleRate);
      if (first >= 0) loudAt = start;
      block.close();
    }
    track.stop();
  },

  beepTimes() {
    probe.hasWatched = true;
    return probe.beeps.map((time) => time + probe.lead);
  },
};

window.RTCPeerConnection = class extends RTCPeerConnection {
  constructor(configuration) {
    super(configuration);
    probe.connections.push(this);
  }
};
new PerformanceObserver((list) => probe.longTasks.push(...list.getEntries().map((task) => task.duration))).observe({ type: 'longtask' });
