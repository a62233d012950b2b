import { badValue, wordsOf } from './setting.ts';

export interface AccountingStart {
  readonly unit: 'day' | 'week' | 'month';
  /** Of the month, or of the week with Monday as 1. */
  readonly day: number;
  readonly hour: number;
  readonly minute: number;
}

const LAST_DAY = { day: 1, week: 7, month: 28 };

export function parseAccountingStart(text = 'month 1 0:00'): AccountingStart {
  const [unitText = '', ...rest] = wordsOf(text);
  const unit = unitText.toLowerCase();
  if (unit !== 'day' && unit !== 'week' && unit !== 'month') badValue(`"${unitText}" is not day, week or month`);
  const [dayText = '', time = '', ...extra] = unit === 'day' ? ['1', ...rest] : rest;
  const day = /^\d+$/.test(dayText) ? Number(dayText) : 0;
  if (day < 1 || day > LAST_DAY[unit]) badValue(`a ${unit} must start on a day from 1 to ${LAST_DAY[unit]}`);
  const [, hour = 24, minute = 60] = /^(\d+):(\d+)$/.exec(time)?.map(Number) ?? [];
  if (hour > 23 || minute > 59 || extra.length > 0) badValue('it must end with a time of day, as HH:MM');
  return { unit, day, hour, minute };
}

/** The accounting period that holds `wallMs`. As in tor, periods follow local time. */
export function accountingPeriod(start: AccountingStart, wallMs: number): { startMs: number; endMs: number } {
  const { unit, day, hour, minute } = start;
  const now = new Date(wallMs);
  const edge = (periodsAhead: number): number => {
    const [year, month, date] = [now.getFullYear(), now.getMonth(), now.getDate()];
    if (unit === 'month') return new Date(year, month + periodsAhead, day, hour, minute).getTime();
    const daysAhead = unit === 'day' ? periodsAhead : 7 * periodsAhead - ((now.getDay() + 7 - day) % 7);
    return new Date(year, month, date + daysAhead, hour, minute).getTime();
  };
  return edge(0) <= wallMs ? { startMs: edge(0), endMs: edge(1) } : { startMs: edge(-1), endMs: edge(0) };
}
