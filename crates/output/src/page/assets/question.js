// Drawing never waits. It asks a `Question`, draws what is known, and is done again when the answer comes.

const RETRY = 5000;

/** @param {unknown} error */
const errorText = (error) => (error instanceof Error ? error.message : String(error));

/** One request at a time, and its latest answer. @template T */
class Question {
  /** @param {number} rest The least milliseconds before the same thing is asked again. */
  constructor(rest = 0) {
    this.rest = rest;
    /** @type {Answer<T>} */
    this.answer = {};
    /** @type {string | null} */
    this.subject = null;
    /** @type {string | null} */
    this.version = null;
    this.isBusy = false;
    this.notBefore = 0;
  }

  /**
   * A new `subject` discards the answer. With a new `version`, the old answer stands until the next one comes.
   * @param {string} subject @param {string} version @param {(isCancelled: () => boolean) => Later<T>} request
   */
  ask(subject, version, request) {
    if (subject !== this.subject) Object.assign(this, { subject, answer: {}, version: null, notBefore: 0 });
    if (version === this.version || this.isBusy || Date.now() < this.notBefore) return this.answer;
    this.version = version;
    // A change of subject clears the version, and no other request is made before this one ends.
    const isCancelled = () => this.version === null;
    const reply = request(isCancelled);
    if (reply instanceof Promise) this.await(reply, isCancelled);
    else this.answer = { value: reply };
    return this.answer;
  }

  /** @param {Promise<T>} reply @param {() => boolean} isCancelled */
  async await(reply, isCancelled) {
    const began = Date.now();
    this.isBusy = true;
    /** @type {Answer<T>} */
    const answer = await reply.then((value) => ({ value }), (error) => ({ value: this.answer.value, error: errorText(error) }));
    this.isBusy = false;
    if (!isCancelled()) {
      this.answer = answer;
      // What is slow to answer is asked for less often.
      const rest = answer.error ? RETRY : this.rest;
      this.notBefore = rest && Date.now() + Math.max(rest, 10 * (Date.now() - began));
      if (answer.error) this.version = null;
    }
    draw();
  }
}

/** Changes whenever the route tables may have. @param {Situation} situation */
const tablesVersion = ({ summary }) =>
  JSON.stringify([summary.standing_violations, summary.routes, summary.messages.update, summary.unjudged_sessions, summary.silent_sessions, summary.gaps, summary.sensor?.rpki]);
